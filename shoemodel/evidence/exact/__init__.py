"""An event's chance given one shoe's cell weights, which is exact."""
