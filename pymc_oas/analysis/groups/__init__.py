"""The groups of a fit: how many, how large, who is in them, and what sets them apart.

The work runs one way, and docs/methods/grouping.md explains each step:

1. `pieces` finds the places where the draws keep putting a component.
2. `tree` joins those pieces, one pair at a time. A cut of the tree is a set of groups.
3. `matching` gives each component of each draw to a group.
4. `grouping` holds that, and every result about groups is read from it.

A user's own labels skip the first two steps.
"""
