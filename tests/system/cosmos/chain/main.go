// chaind is an ordinary Cosmos SDK chain, with the stock modules and commands. It knows nothing
// of Ledger: `start` runs it on its own CometBFT, and `start --with-comet=false` serves ABCI.
package main

import (
	_ "embed"
	"errors"
	"fmt"
	"io"
	"os"

	"cosmossdk.io/client/v2/autocli"
	"cosmossdk.io/depinject"
	"cosmossdk.io/depinject/appconfig"
	"cosmossdk.io/log"
	cometconfig "github.com/cometbft/cometbft/config"
	db "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/client"
	clientconfig "github.com/cosmos/cosmos-sdk/client/config"
	"github.com/cosmos/cosmos-sdk/client/keys"
	"github.com/cosmos/cosmos-sdk/client/rpc"
	"github.com/cosmos/cosmos-sdk/codec"
	"github.com/cosmos/cosmos-sdk/runtime"
	"github.com/cosmos/cosmos-sdk/server"
	servercmd "github.com/cosmos/cosmos-sdk/server/cmd"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/cosmos/cosmos-sdk/types/module"
	_ "github.com/cosmos/cosmos-sdk/x/auth"
	authcli "github.com/cosmos/cosmos-sdk/x/auth/client/cli"
	_ "github.com/cosmos/cosmos-sdk/x/auth/tx/config"
	authtypes "github.com/cosmos/cosmos-sdk/x/auth/types"
	_ "github.com/cosmos/cosmos-sdk/x/bank"
	_ "github.com/cosmos/cosmos-sdk/x/consensus"
	_ "github.com/cosmos/cosmos-sdk/x/distribution"
	"github.com/cosmos/cosmos-sdk/x/genutil"
	genutilcli "github.com/cosmos/cosmos-sdk/x/genutil/client/cli"
	genutiltypes "github.com/cosmos/cosmos-sdk/x/genutil/types"
	_ "github.com/cosmos/cosmos-sdk/x/mint"
	_ "github.com/cosmos/cosmos-sdk/x/slashing"
	_ "github.com/cosmos/cosmos-sdk/x/staking"
	"github.com/spf13/cobra"
)

//go:embed modules.yaml
var modules []byte

var defaultHome = os.ExpandEnv("$HOME/.chaind")

func must(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// wire builds the modules, and fills each of wanted with the part of its type.
func wire(logger log.Logger, wanted ...any) {
	gentxs := map[string]module.AppModuleBasic{
		genutiltypes.ModuleName: genutil.NewAppModuleBasic(genutiltypes.DefaultMessageValidator),
	}
	given := depinject.Supply(logger, gentxs, client.Context{})
	must(depinject.Inject(depinject.Configs(appconfig.LoadYAML(modules), given), wanted...))
}

func newApp(
	logger log.Logger, store db.DB, trace io.Writer, options servertypes.AppOptions,
) servertypes.Application {
	var builder *runtime.AppBuilder
	wire(logger, &builder)
	app := builder.Build(store, trace, server.DefaultBaseappOptions(options)...)
	must(app.Load(true))
	return app
}

func noExport(
	log.Logger, db.DB, io.Writer, int64, bool, []string, servertypes.AppOptions, []string,
) (servertypes.ExportedApp, error) {
	return servertypes.ExportedApp{}, errors.New("this chain does not export its state")
}

func group(name string, aliases []string, commands ...*cobra.Command) *cobra.Command {
	parent := &cobra.Command{Use: name, Aliases: aliases, RunE: client.ValidateCmd}
	parent.AddCommand(commands...)
	return parent
}

func main() {
	var (
		generated autocli.AppOptions
		basics    module.BasicManager
		encoding  codec.Codec
		amino     *codec.LegacyAmino
		txConfig  client.TxConfig
	)
	wire(log.NewNopLogger(), &generated, &basics, &encoding, &amino, &txConfig)
	base := client.Context{}.
		WithCodec(encoding).
		WithInterfaceRegistry(encoding.InterfaceRegistry()).
		WithLegacyAmino(amino).
		WithTxConfig(txConfig).
		WithAccountRetriever(authtypes.AccountRetriever{}).
		WithInput(os.Stdin).
		WithHomeDir(defaultHome).
		WithViper("")

	root := &cobra.Command{Use: "chaind", SilenceErrors: true, SilenceUsage: true}
	root.SetOut(os.Stdout)
	root.PersistentPreRunE = func(command *cobra.Command, _ []string) error {
		context, err := client.ReadPersistentCommandFlags(
			base.WithCmdContext(command.Context()), command.Flags())
		if err != nil {
			return err
		}
		if context, err = clientconfig.ReadFromClientConfig(context); err != nil {
			return err
		}
		if err = client.SetCmdClientContextHandler(context, command); err != nil {
			return err
		}
		return server.InterceptConfigsPreRunHandler(command, "", nil, cometconfig.DefaultConfig())
	}
	server.AddCommands(root, defaultHome, newApp, noExport, func(*cobra.Command) {})
	root.AddCommand(
		genutilcli.InitCmd(basics, defaultHome),
		genutilcli.Commands(txConfig, basics, defaultHome),
		keys.Commands(),
		server.StatusCommand(),
		group("query", []string{"q"},
			authcli.QueryTxCmd(), authcli.QueryTxsByEventsCmd(), rpc.WaitTxCmd(),
			rpc.ValidatorCommand(), server.QueryBlockCmd(), server.QueryBlocksCmd(),
			server.QueryBlockResultsCmd()),
		group("tx", nil,
			authcli.GetSignCommand(), authcli.GetSignBatchCommand(), authcli.GetEncodeCommand(),
			authcli.GetBroadcastCommand(), authcli.GetSimulateCmd()),
	)
	generated.ClientCtx = base
	must(generated.EnhanceRootCommand(root))
	must(servercmd.Execute(root, "CHAIND", defaultHome))
}
