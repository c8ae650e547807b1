"""Real servers, real processes and station files for the tests."""
