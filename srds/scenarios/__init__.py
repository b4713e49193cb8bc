"""What to run: network files, demand lists, schemes of one's own and the paper's claims."""
