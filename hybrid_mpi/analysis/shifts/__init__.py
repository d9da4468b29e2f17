"""What each method's residual does to fitted parameters. docs/guides/shifts.md has the equations."""
