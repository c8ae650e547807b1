"""How a running service is doing: its status, its clock and systemd's watchdog."""
