//! The memories of models. A role gets one for a model the first time that it pays for an answer.

use approx_answers::Memory;
use pgrx::Uuid;

use super::{as_owner, look_up, named};
use crate::messages::null;
use crate::pg::{self, Arguments, DurableTable, ForeignServer, Relation, Snapshot, Value, export};

const FORGET: &str = "
    WITH memories AS (DELETE FROM approx._memories WHERE model = $1 AND coalesce(role = $2, true) RETURNING id)
    DELETE FROM approx._answers WHERE memory = ANY (ARRAY(TABLE memories)) OR other_memories && ARRAY(TABLE memories)";

/// A UUID of version 8, which says how keys are made.
fn new_id() -> [u8; 16] {
    let mut id = pg::random_bytes();
    id[6] = id[6] & 0x0F | 0x80;
    id
}

/// The current role's, by the name of the model's server. Like its answers, it is made outside the
/// transaction. Where that cannot be done, or must not be, it is one that nothing is stored under.
pub fn memory(model: &str, oldest: i64, may_add: bool) -> Memory {
    let role = pg::role();
    let id = pg::with_scratch(|arena| {
        let own = |[id, owner]: [Value; 2]| id.get::<Uuid>().filter(|_| owner.get() == Some(role));
        let key = Some(("model", arena.value(model)));
        // Of two that were added at once, both connections take the first.
        let find =
            || look_up(c"_memories", Snapshot::Latest, key, ["id", "role"], own).first().copied();
        find().or_else(|| {
            let table = Relation::try_open(named(c"_memories").filter(|_| may_add)?)?;
            let [id, function] = [(); 2].map(|()| arena.value(Uuid::from_bytes(new_id())));
            let (role, model) = (arena.value(role), arena.value(model));
            DurableTable::new(table)?.insert(&[
                ("id", id),
                ("function", function),
                ("role", role),
                ("model", model),
            ]);
            find()
        })
    });
    Memory { id: id.map_or_else(new_id, |id| *id.as_bytes()), oldest }
}

export!("approx_forget_model", forget);

/// The server's owner speaks for every role. Answers outlive their server, so it need not exist.
fn forget(call: Arguments) -> Value {
    let [model] = call.values();
    let name: String = model.get().unwrap_or_else(|| null("model", "Name its server.").raise());
    let owns = |server: ForeignServer| pg::has_rights_of(pg::role(), server.owner);
    let is_owner = pg::is_superuser() || ForeignServer::named(&name).is_some_and(owns);
    let scope = (!is_owner).then(pg::role);
    as_owner(|spi| spi.latest().write(FORGET, &[model, spi.value(scope)]));
    call.void()
}
