"""Files, columns, numerals and status codes. It gives plain columns, and knows no model."""
