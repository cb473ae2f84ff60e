"""What receivers compute, as tensor functions: pilots, equalisers and demapping."""
