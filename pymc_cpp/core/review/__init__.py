"""What is worth a look, and whether the model may be at fault. None of it changes a flag."""
