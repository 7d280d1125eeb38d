"""The links that messages cross, the faults of links and agents, and the count of the traffic.

Only drivers and the observer read this. Agents learn of a fault from messages and silence.
"""
