"""What a method is written against: its declaration, its session, its job and its workspace."""
