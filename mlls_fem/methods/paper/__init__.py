"""The methods of Haji-Ali, Nobile, Tempone and Wolfers. docs/paper.md maps them."""
