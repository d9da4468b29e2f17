"""What methods are measured against: no cleaning at all, and cleaning with the truth in hand."""
