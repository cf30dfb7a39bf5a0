"""What the curator is asked. Nothing here sees a record."""
