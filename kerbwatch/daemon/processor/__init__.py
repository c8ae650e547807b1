"""The processor: it stores what the acquirers send, and keeps the results up to date."""
