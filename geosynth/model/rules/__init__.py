"""Rules that every row keeps. `docs/reference/rules.md` lists their kinds.

rulebook    each kind of rule, and all the rules of one model
discovery   finding them in the records
stated      those that the user states or drops
"""
