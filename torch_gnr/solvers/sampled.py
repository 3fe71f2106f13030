def sampled_system(*a): return None
