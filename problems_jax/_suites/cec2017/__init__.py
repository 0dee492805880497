"""The 28 scalable problems of the CEC 2017 constrained competition (Wu et al., 2017).

Where the report and the organisers' C++ code differ, these are the code's problems.
"""
