//! `soapbridge backup` and `restore`.

use soapbridge_federation::StoredRoute;
use soapbridge_storage::SledStore;

use super::print;
use super::reach::Reach;
use crate::backup::Copyable;
use crate::cli::FolderArguments;
use crate::failure::{Failure, Result};

pub(crate) async fn backup(FolderArguments { folder, instance }: &FolderArguments) -> Result<()> {
    match Reach::new(instance)? {
        Reach::Store(_, Some(_)) => return Err(Failure::Failed("there is no store yet".into())),
        Reach::Store(view, None) => view.store.copy_to(folder, |_| Ok(()))?,
        daemon => {
            let folder =
                std::path::absolute(folder).map_err(Failure::because("the folder has no name"))?;
            daemon.post(&["backup", &folder.to_string_lossy()]).await?;
        }
    }
    print(format_args!("backed up to {}", folder.display()));
    Ok(())
}

pub(crate) fn restore(FolderArguments { folder, instance }: &FolderArguments) -> Result<()> {
    let config = instance.config()?;
    let backup = Copyable::new(SledStore::options().create(false).open(folder)?);
    backup.copy_to(&config.store, |store| Ok(StoredRoute::after_restore(store)?))?;
    print(format_args!(
        "restored {}; what was delivered since the backup may be sent again",
        config.store.display()
    ));
    Ok(())
}
