"""What is learned before the fields are: how records sit on streets, and where distance curves bend."""
