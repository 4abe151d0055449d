"""What the admin pages and the command share: finding people and things, reviewing access, and careful changes."""
