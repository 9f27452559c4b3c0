"""Array kernels that know nothing of regression: products, sorting, CG and control flow."""
