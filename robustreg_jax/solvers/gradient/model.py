class ModelDescent:
    pass
