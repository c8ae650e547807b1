"""Results for people to read: text, figures, the live page, the report and Grafana's files."""
