"""What the cleaning of several observed maps has found of their pairs."""
