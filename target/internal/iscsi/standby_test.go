package iscsi

// With this, the other tests' lone reads go through the standby, also those that are held or aborted.
func (*testUnit) ReadsKeepThreadFree() {}
