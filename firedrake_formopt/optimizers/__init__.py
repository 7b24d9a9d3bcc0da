"""The optimization loop and the methods that steer it."""
