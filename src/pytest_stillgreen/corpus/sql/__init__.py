"""Items that are SQL queries. All of this needs sqlglot."""
