"""What the low-thrust transfers share."""
