"""What probing a frozen model tells of it: the detail that it keeps, and whether it does harm."""
