"""The user's variables and the terms that are made of them, however the model is written."""
