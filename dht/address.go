package dht

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// CheckAddress returns an error unless addr is a multiaddr that Join can use:
// an IP address or a host name, a TCP port, and the peer's ID.
func CheckAddress(addr string) error {
	_, _, err := parseAddress(addr)
	return err
}

func parseAddress(text string) (peer.ID, ma.Multiaddr, error) {
	bad := func(why string) (peer.ID, ma.Multiaddr, error) {
		return "", nil, fmt.Errorf("%q is not a peer's address: %s; give one that the peer's status lists, like /ip4/127.0.0.1/tcp/7500/p2p/ID", text, why)
	}
	whole, err := ma.NewMultiaddr(text)
	if err != nil {
		return bad(err.Error())
	}
	addr, id := peer.SplitAddr(whole)
	if id == "" {
		return bad("it does not end with /p2p/ and the peer's ID")
	}
	if why := undialable(addr); why != "" {
		return bad(why)
	}
	return id, addr, nil
}

// undialable says what is wrong with an address that has no peer ID, if anything.
func undialable(addr ma.Multiaddr) string {
	switch {
	case len(addr) != 2 || addr[1].Code() != ma.P_TCP || !isNamed(addr) && addr[0].Code() != ma.P_IP4 && addr[0].Code() != ma.P_IP6:
		return "peers are reached by a host and a TCP port, and nothing else"
	case manet.IsIPUnspecified(addr):
		return addr[0].Value() + " is for listening and names no host"
	case manet.IsIP6LinkLocal(addr):
		return "a link-local address cannot be used"
	case addr[1].Value() == "0":
		return "port 0 cannot be dialled"
	default:
		return ""
	}
}

// isNamed reports whether addr starts with a host name.
func isNamed(addr ma.Multiaddr) bool {
	code := addr[0].Code()
	return code == ma.P_DNS || code == ma.P_DNS4 || code == ma.P_DNS6
}

func formatAddress(id peer.ID, addr ma.Multiaddr) string {
	return addr.String() + "/p2p/" + id.String()
}

// Addresses returns the multiaddrs at which other peers can join this one,
// those on loopback last.
func (o *Overlay) Addresses() []string {
	var remote, local []string
	for _, addr := range o.host.Addrs() {
		switch {
		case undialable(addr) != "":
		case manet.IsIPLoopback(addr):
			local = append(local, formatAddress(o.host.ID(), addr))
		default:
			remote = append(remote, formatAddress(o.host.ID(), addr))
		}
	}
	return slices.Concat(remote, local)
}

func parseListen(text string) (*net.TCPAddr, error) {
	if _, port, err := net.SplitHostPort(text); err != nil || port == "" {
		return nil, fmt.Errorf("cannot listen for peers on %q: give HOST:PORT, like 127.0.0.1:7500 or [::1]:7500", text)
	}
	addr, err := net.ResolveTCPAddr("tcp", text)
	if err != nil {
		return nil, fmt.Errorf("cannot listen for peers on %q: %w; give a host of this machine and a port up to 65535", text, err)
	}
	if addr.IP == nil {
		addr.IP = net.IPv4zero
	}
	return addr, nil
}

// parseAdvertise returns what replaces the listening addresses, if anything.
func parseAdvertise(text string) (func([]ma.Multiaddr) []ma.Multiaddr, error) {
	if text == "" {
		return nil, nil
	}
	bad := func(why any) error {
		return fmt.Errorf("cannot advertise %q: %v; give the HOST:PORT at which other peers reach this one", text, why)
	}
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		return nil, bad(err)
	}
	kind := "dns"
	if ip, err := netip.ParseAddr(host); err == nil && ip.Is4() {
		kind = "ip4"
	} else if err == nil {
		kind = "ip6"
	}
	addr, err := ma.NewMultiaddr("/" + kind + "/" + host + "/tcp/" + port)
	if err != nil {
		return nil, bad(err)
	}
	if why := undialable(addr); why != "" {
		return nil, bad(why)
	}
	return func([]ma.Multiaddr) []ma.Multiaddr { return []ma.Multiaddr{addr} }, nil
}

// listen binds the network to addr and returns the HOST:PORT that it got.
func listen(network *swarm.Swarm, addr *net.TCPAddr) (string, error) {
	multi, err := manet.FromNetAddr(addr)
	if err == nil {
		err = network.AddListenAddr(multi)
	}
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return "", fmt.Errorf("cannot listen for peers on %s: %w; stop what uses the port, or choose another", addr, syscall.EADDRINUSE)
	case err != nil:
		return "", fmt.Errorf("cannot listen for peers on %s: %w; choose an address of this machine and a port that this user may bind", addr, err)
	}
	bound, err := manet.ToNetAddr(network.ListenAddresses()[0])
	if err != nil {
		return "", fmt.Errorf("read the address that was bound for %s: %w", addr, err)
	}
	return bound.String(), nil
}
