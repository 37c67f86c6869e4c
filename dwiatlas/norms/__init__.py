"""What is normal in a cohort of controls, and how far one new scan lies from that."""
