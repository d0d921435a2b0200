"""Reads a Stan program into a PyMC model, and proves the reading against stanli.

Start at `program.py` for the public class, and at `translation.py` for the order of the steps:

1. **Run** the program once on its data, and record its arithmetic as scalar nodes (`statements.py`).
2. **Sort** the terms of the target into likelihoods, priors and Potentials (`classification.py`).
3. **Write** those as PyMC variables with whole-vector PyTensor graphs (`assembly.py`).
4. **Prove** that the model has Stan's log density, up to a constant (`proof.py`).

A program that fails is tested through its generated quantities instead (`unread.py`).
"""
