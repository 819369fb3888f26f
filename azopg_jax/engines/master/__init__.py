"""The master, which every engine shares: it hands out jobs, keeps the books, and answers."""
