"""What each command and each public function does, from settings to output."""
