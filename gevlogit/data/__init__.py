"""Private: a table and a formula become checked, sorted blocks of arrays."""
