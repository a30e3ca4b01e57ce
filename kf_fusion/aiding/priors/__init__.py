"""What is known of motion that nothing measures."""
