"""The one way in: frames, levels, designs, checks and padding."""
