"""What wraps the rules, and what several of them share."""
