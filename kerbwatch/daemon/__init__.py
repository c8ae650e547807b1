"""The running station: acquirer, processor, and what joins and feeds them."""
