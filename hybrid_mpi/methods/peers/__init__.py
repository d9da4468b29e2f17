"""The field's other published methods, and the parts that they share."""
