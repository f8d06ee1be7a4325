"""immoptibox 2.2, by the chapters of its manual, and the methods that go with it."""
