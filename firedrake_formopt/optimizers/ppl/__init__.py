"""The paper's method: the proximal-perturbed Lagrangian level-set algorithm of Díaz-Avalos and Laurain."""
