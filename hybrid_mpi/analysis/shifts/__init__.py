"""What each method's residual does to fitted parameters. docs/shifts.md has the equations."""
