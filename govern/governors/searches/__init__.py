"""Which candidates to try. A search only proposes."""
