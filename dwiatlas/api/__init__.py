"""One function a command; `dwiatlas` exports them."""
