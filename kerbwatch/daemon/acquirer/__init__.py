"""The acquirer: it runs one site's instruments, journals their readings and sends them."""
