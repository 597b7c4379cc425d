"""The devices on which this package can compute."""

import torch


def read_device(device: torch.device | str) -> torch.device:
    """The argument `device`."""
    if torch.device(device).type == "mps":
        raise ValueError(
            f"device={str(device)!r} cannot work, since MPS has no float64; give device='cpu'."
        )
    return torch.device(device)
