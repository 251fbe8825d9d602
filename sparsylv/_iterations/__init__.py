"""The iterations on pencils."""
