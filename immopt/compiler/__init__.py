"""All that knows the insides of Numba or LLVM: compiling and caching, states, lanes and intrinsics."""
