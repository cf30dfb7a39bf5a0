"""Rules that every row keeps. `docs/reference/rules.md` lists their kinds.

rulebook                                     all the rules of one model, and what they leave open
condition, sums, limits, derived, by_label   the kinds of rule
discovery, search                            finding them in the records
stated, grammar                              those that the user states or drops
censored                                     what they say of a limit such as 90+
"""
