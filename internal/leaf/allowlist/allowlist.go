// Package allowlist tells the two kinds of entry in a volume's allow list apart.
package allowlist

import "net/netip"

// Network reads an entry that is an address or a network. Any other stands for initiator names.
func Network(entry string) (network netip.Prefix, ok bool) {
	if addr, err := netip.ParseAddr(entry); err == nil {
		addr = addr.Unmap()
		return netip.PrefixFrom(addr, addr.BitLen()), true
	}
	network, err := netip.ParsePrefix(entry)
	return network, err == nil
}

// IsNetwork reports whether an entry is an address or a network.
func IsNetwork(entry string) bool {
	_, ok := Network(entry)
	return ok
}
