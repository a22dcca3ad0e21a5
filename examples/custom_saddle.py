"""A saddle problem small enough to solve by hand: the smallest circle around three points.

    min over x   max over y in the simplex   Σ y_i ‖x − p_i‖²

The triangle (0, 0), (4, 0), (1, 3) is acute, so the circle passes through all three corners. Its centre is x = (2, 1)
and its squared radius is 5. The gradient in x vanishes where x = Σ y_i p_i, which gives y = (1/4, 5/12, 1/3).
"""

import torch

import torch_ct

POINTS = torch.tensor([[0.0, 0.0], [4.0, 0.0], [1.0, 3.0]], dtype=torch.float64)


def f(x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    return y @ (x - POINTS).square().sum(dim=1)


def main():
    start = torch.zeros(2, dtype=torch.float64)
    result = torch_ct.solve_saddle(f, start, torch_ct.Simplex(3), strong_convexity=2.0, tol=1e-8)
    print(result.certificate)
    print(f"\nx = {result.x.numpy().round(4)}, by hand (2, 1)")
    print(f"y = {result.y.numpy().round(4)}, by hand (1/4, 5/12, 1/3)")
    return result


if __name__ == "__main__":
    main()
