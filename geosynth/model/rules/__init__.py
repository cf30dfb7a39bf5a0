"""Rules that every row keeps: what they are, how they are found, and how a user states one."""
