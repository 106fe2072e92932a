"""The long-run motion of one member: rest, cycles, tori and chaos."""
