"""From the exports of other systems to one long table."""
