package process

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/spf13/pflag"

	"github.com/syncpoint-go/syncpoint/subjects"
)

// Access is how a process logs in to NATS. Its flags and variables are those of the nats CLI.
type Access struct {
	// User is a token if there is no Password, as in the nats CLI.
	User, Password, Token string
	// Creds, NKey, Cert, Key and CA are the paths of files.
	Creds, NKey   string
	Cert, Key, CA string
	TLSFirst      bool
	InboxPrefix   string
}

// Register adds the flags. The variables are not their defaults, which the help would print.
func (a *Access) Register(flags *pflag.FlagSet) {
	flags.StringVar(&a.User, "user", "", "NATS user `NAME` ($NATS_USER)")
	flags.StringVar(&a.Password, "password", "", "NATS `PASSWORD`; prefer $NATS_PASSWORD, which ps does not show")
	flags.StringVar(&a.Token, "token", "", "NATS `TOKEN`; prefer $NATS_TOKEN, which ps does not show")
	flags.StringVar(&a.Creds, "creds", "", "NATS credentials `FILE`, with a JWT and its seed ($NATS_CREDS)")
	flags.StringVar(&a.NKey, "nkey", "", "NATS nkey seed `FILE` ($NATS_NKEY)")
	flags.StringVar(&a.Cert, "tlscert", "", "client certificate `FILE` for NATS ($NATS_CERT)")
	flags.StringVar(&a.Key, "tlskey", "", "private key `FILE` of that certificate ($NATS_KEY)")
	flags.StringVar(&a.CA, "tlsca", "", "`FILE` of the authorities that sign the certificate of NATS ($NATS_CA)")
	flags.BoolVar(&a.TLSFirst, "tlsfirst", false, "start TLS before the greeting of NATS")
	flags.StringVar(&a.InboxPrefix, "inbox-prefix", "", "`PREFIX` of the subjects on which this login takes replies (default _INBOX)")
}

// RegisterDomain adds the flag of the commands that use JetStream themselves.
func RegisterDomain(flags *pflag.FlagSet, domain *string) {
	flags.StringVar(domain, "js-domain", "", "JetStream `DOMAIN` that has the streams, on a leaf node (default: the server's own)")
}

// OrEnvironment is [Access.Or] with the variables of this process.
func (a Access) OrEnvironment() Access {
	return a.Or(Access{
		User: os.Getenv("NATS_USER"), Password: os.Getenv("NATS_PASSWORD"), Token: os.Getenv("NATS_TOKEN"),
		Creds: os.Getenv("NATS_CREDS"), NKey: os.Getenv("NATS_NKEY"),
		Cert: os.Getenv("NATS_CERT"), Key: os.Getenv("NATS_KEY"), CA: os.Getenv("NATS_CA"),
	})
}

// Or fills what is missing from a weaker source. A way to log in hides that source's other
// ways, so that --creds works in a shell that has NATS_USER.
func (a Access) Or(weaker Access) Access {
	switch {
	case a.Token != "" || a.Creds != "" || a.NKey != "":
	case a.User != "" || a.Password != "":
		a.User, a.Password = cmp.Or(a.User, weaker.User), cmp.Or(a.Password, weaker.Password)
	default:
		a.User, a.Password, a.Token, a.Creds, a.NKey = weaker.User, weaker.Password, weaker.Token, weaker.Creds, weaker.NKey
	}
	a.Cert, a.Key, a.CA = cmp.Or(a.Cert, weaker.Cert), cmp.Or(a.Key, weaker.Key), cmp.Or(a.CA, weaker.CA)
	a.TLSFirst, a.InboxPrefix = a.TLSFirst || weaker.TLSFirst, cmp.Or(a.InboxPrefix, weaker.InboxPrefix)
	return a
}

func (a Access) check() error {
	switch {
	case a.Password != "" && a.User == "":
		return errors.New("the NATS password has no user: add --user or NATS_USER")
	case a.Token != "" && a.User != "":
		return errors.New("both a NATS user and a token are given: keep one")
	case a.Creds != "" && a.NKey != "":
		return errors.New("both NATS credentials and an nkey are given: keep one")
	case (a.Cert == "") != (a.Key == ""):
		return errors.New("a client certificate needs both --tlscert and --tlskey")
	case a.InboxPrefix == "":
	case !isInboxPrefix(a.InboxPrefix):
		return fmt.Errorf("the inbox prefix is %.80q: "+
			"write one such as _INBOX_bank-a, as coordinators reply only to subjects that start with _INBOX", a.InboxPrefix)
	}
	return nil
}

// isInboxPrefix reports whether prefix starts a reply subject, and has no wildcard, space or empty token.
func isInboxPrefix(prefix string) bool {
	return subjects.Default.IsReplySubject(prefix) && !strings.ContainsAny(prefix, "*> \t\r\n") && !strings.Contains(prefix+".", "..")
}

// Options checks the settings and their files, and gives them as options for nats.go.
func (a Access) Options() ([]nats.Option, error) {
	if err := a.check(); err != nil {
		return nil, err
	}
	var options []nats.Option
	add := func(wanted bool, option nats.Option) {
		if wanted {
			options = append(options, option)
		}
	}
	add(a.Password != "", nats.UserInfo(a.User, a.Password))
	add(a.Password == "", nats.Token(cmp.Or(a.Token, a.User)))
	add(a.TLSFirst, nats.TLSHandshakeFirst())
	add(a.InboxPrefix != "", nats.CustomInboxPrefix(a.InboxPrefix))
	for _, file := range []struct {
		flag, path, content string
		option              nats.Option
	}{
		{"creds", a.Creds, "a user's JWT and seed", credentials(a.Creds)},
		{"nkey", a.NKey, "a user's seed", nkey(a.NKey)},
		{"tlskey", a.Key, "the certificate's key in PEM", nil},
		{"tlscert", a.Cert, "a certificate in PEM that goes with --tlskey", nats.ClientCert(a.Cert, a.Key)},
		{"tlsca", a.CA, "certificates in PEM", nats.RootCAs(a.CA)},
	} {
		if file.path == "" {
			continue
		}
		// Neither the path nor the library's error is shown: a secret may stand in place of the path.
		if _, err := os.ReadFile(file.path); err != nil {
			return nil, fmt.Errorf("the file of --%s cannot be read: %w", file.flag, errors.Unwrap(err))
		}
		if file.option != nil && file.option(&nats.Options{}) != nil {
			return nil, fmt.Errorf("the file of --%s does not hold %s", file.flag, file.content)
		}
		add(file.option != nil, file.option)
	}
	return options, nil
}

// credentials signs once, since nats.go would find a bad seed only while it connects.
func credentials(path string) nats.Option {
	return func(options *nats.Options) error {
		if err := nats.UserCredentials(path)(options); err != nil {
			return err
		}
		_, err := options.SignatureCB(nil)
		return err
	}
}

func nkey(path string) nats.Option {
	return func(options *nats.Options) error {
		option, err := nats.NkeyOptionFromSeed(path)
		if err != nil {
			return err
		}
		return option(options)
	}
}
