"""`preset="auto"`: one file for each part, which `preset.py` joins behind the interface of every preset."""
