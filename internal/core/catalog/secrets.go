package catalog

import "github.com/cardd/cardd/conf"

// WithoutSecrets is a volume's settings as they may be shown: of CHAP, only the users.
func WithoutSecrets(s conf.Settings) conf.Settings {
	if s.CHAP != nil {
		s.CHAP = &conf.CHAP{User: s.CHAP.User, MutualUser: s.CHAP.MutualUser}
	}
	return s
}
